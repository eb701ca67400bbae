"""What a network's turns and shapes become when its links or its nodes' places are replaced."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from .features import Features
from .matching import inverse, match_links
from .turns import as_array

if TYPE_CHECKING:
    from .network import Network


def carried_over(old: Network, new: Network) -> dict[str, Any]:
    """The fields that give ``new`` the turns, names and shapes of the links that it has kept."""
    features = old._features
    if old.turn_links is None and features.names is None and features.points is None:
        return {"_features": _after_moves(features, old, new)}
    places = np.arange(new.num_links)
    if new.tail is not old.tail or new.head is not old.head:
        places = match_links(old, new).in_base
    fields: dict[str, Any] = {"_features": _after_moves(_taken(features, places), old, new)}
    if old.turn_links is not None:
        links = inverse(places, old.num_links)[as_array(old.turn_links)]
        kept = np.flatnonzero((links >= 0).all(1))
        fields["turn_links"] = torch.tensor(links[kept], device=old.device)
        fields["turn_penalty"] = old.turn_penalty[..., kept.tolist()]
    return fields


def _taken(features: Features, places: np.ndarray) -> Features:
    """The features of the links at these places. At -1 is a link that has none."""
    if features.names is not None:
        names = (*features.names, None)
        features = dataclasses.replace(features, names=tuple(names[k] for k in places.tolist()))
    if features.points is None or features.first_point is None:
        return features
    counts = np.append(np.diff(features.first_point), 0)[places]
    first = np.append(0, counts.cumsum())
    rows = np.arange(first[-1]) + np.repeat(features.first_point[places] - first[:-1], counts)
    return dataclasses.replace(features, points=features.points[rows], first_point=first)


def _after_moves(features: Features, old: Network, new: Network) -> Features:
    """A link whose end has moved loses its shape. If all nodes have, their system is unknown."""
    if old.coordinates is None or new.coordinates is old.coordinates:
        return features
    before = dict(zip(old.node_ids, old.coordinates.tolist(), strict=True))
    was = np.array([before.get(node, [np.nan] * 2) for node in new.node_ids])
    now = np.full_like(was, np.nan) if new.coordinates is None else as_array(new.coordinates)
    known = ~np.isnan(was).any(1)
    moved = known & ~np.isclose(was, now, rtol=1e-7, atol=0).all(1)
    if moved.any() and (moved == known).all():
        return dataclasses.replace(features, points=None, first_point=None, crs=None)
    bent = moved[as_array(new.tail)] | moved[as_array(new.head)]
    shapes = _taken(features, np.where(bent, -1, np.arange(new.num_links)))
    return dataclasses.replace(shapes, names=features.names)
