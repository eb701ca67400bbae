"""Adding the best routes that a table lacks, and dropping those that nobody takes."""

import torch
from torch import Tensor

from ...routing.tensor.route_table import Columns, RouteTable
from ...routing.tensor.steps import GraphTensors, Steps, added, least, take, where


def revised(
    table: RouteTable, costs: Tensor, trees: Tensor, bar: Tensor, wanted: Tensor
) -> RouteTable:
    """Add the ``trees``' route for each ``wanted`` pair whose known ones cost over ``bar``.

    A new route has no share, unless its pair has no other open route.
    """
    graph, old, wanted = table.layout.graph, table.columns, wanted.flatten()
    _, salt, destinations = GraphTensors.on(graph, costs.device)
    tree = Steps.of_trees(graph, trees.reshape(-1, graph.num_nodes), table.steps.rounds)
    keys = tree.sums(take(salt, tree.link))
    in_tree = take(keys, old.place) == old.key

    cost, best = table.costs(costs), take(in_tree, old.end)
    known = least(cost, old.pair, len(wanted))
    missing = wanted & (known > bar.flatten()) & (added(best.long(), old.pair, len(wanted)) == 0)
    kept = ((old.share > 0) | best | (cost == take(known, old.pair))) & take(wanted, old.pair)
    kept &= (cost < torch.inf) | ~take(missing, old.pair)
    pairs, routes = where(missing), where(kept)
    ends = pairs // graph.num_zones * graph.num_nodes + take(destinations, pairs % graph.num_zones)

    # New routes run along known steps for as long as there are any.
    needed = tree.used(ends, torch.ones_like(ends))
    steps = where(table.steps.used(old.end, kept) | (in_tree & take(needed, old.place)))
    numbers, place = torch.arange(len(steps), device=steps.device), take(old.place, steps)
    renumbered = torch.empty_like(old.link).scatter_(0, steps, numbers)
    step_at = torch.full_like(tree.link, -1)
    step_at.scatter_reduce_(0, place, numbers.where(take(in_tree, steps), -1), "amax")
    new = where(needed & (step_at < 0))
    step_at.scatter_(0, new, torch.arange(len(steps), len(steps) + len(new), device=new.device))

    pair = torch.cat([take(old.pair, routes), pairs])
    share = torch.nn.functional.pad(take(old.share, routes), (0, len(pairs)))
    share += take(added(share, pair, len(wanted)), pair) == 0
    parents = take(renumbered, take(old.parent, steps)), take(step_at, take(tree.parent, new))
    columns = Columns(
        parent=torch.cat(parents),
        link=torch.cat([take(old.link, steps), take(tree.link, new)]),
        place=torch.cat([place, new]),
        key=torch.cat([take(old.key, steps), take(keys, new)]),
        pair=pair,
        end=torch.cat([take(renumbered, take(old.end, routes)), take(step_at, ends)]),
        share=share / take(added(share, pair, len(wanted)), pair),
    )
    return RouteTable.of(table.layout, table.samples, columns, tree.rounds)
