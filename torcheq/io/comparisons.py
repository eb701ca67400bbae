"""A comparison as files."""

from collections.abc import Collection
from typing import Any

from ..analysis.compare import Comparison, Rows
from ..analysis.geometry import has_coordinates, require_coordinates, shared_shapes
from ..analysis.measures import link_attributes
from ..equilibrium import Equilibrium
from .layers import LAYERS, layer_files, require_libraries


def comparison_files(
    comparison: Comparison, base: Equilibrium, scheme: Equilibrium, formats: Collection[str]
) -> dict[str, Any]:
    """What ``write_folder`` is to put in each file. None has the name of one of a result's."""
    files: dict[str, Any] = {
        "changes.csv": comparison.links,
        "changed_links.csv": comparison.changed,
        "benefits.csv": comparison.benefits.reset_index(),
        "benefits_by_origin.csv": comparison.origins,
        "road_types.csv": comparison.road_types.reset_index(),
    }
    if len(comparison.turns):
        files["changed_turns.csv"] = comparison.turns
    if not set(formats).isdisjoint(LAYERS):
        require_libraries(formats)
        if not has_coordinates(base.network):
            require_coordinates(scheme.network, "A layer for a GIS")
        rows = Rows.of(base, scheme, comparison.match)
        own = rows.table(link_attributes(base.network), link_attributes(scheme.network))
        shapes, crs = shared_shapes(base.network, scheme.network, rows)
        files |= layer_files("changes", comparison.links.join(own), shapes, crs, formats)
    return files


def comparison_summary(comparison: Comparison) -> dict[str, Any]:
    return {
        "match": comparison.match,
        "benefit": comparison.benefit,
        "benefits": comparison.benefits.reset_index().to_dict("records"),
        "warnings": comparison.warnings,
        **comparison.totals.to_dict("index"),
    }
