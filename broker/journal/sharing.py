"""Which replica should own which region. Each replica works this out alike from the same locks."""

from collections import Counter
from collections.abc import Collection, Mapping


def fair_owners(
    candidates: Mapping[str, Collection[int]], owners: Mapping[str, int], elsewhere: Counter[int]
) -> dict[str, int]:
    """Spread regions evenly over the replicas that can serve them, moving as few as possible.

    `elsewhere` counts the regions that a replica owns beside these.
    """
    fair = {region: owner for region, owner in owners.items() if owner in candidates[region]}
    load = elsewhere + Counter(fair.values())

    def least_loaded(region: str) -> int:
        return min(candidates[region], key=lambda replica: (load[replica], replica))

    regions = sorted(region for region, replicas in candidates.items() if replicas)
    for region in regions:
        if region not in fair:
            fair[region] = least_loaded(region)
            load[fair[region]] += 1
    for region in regions:
        better = least_loaded(region)
        if load[fair[region]] - load[better] >= 2:
            load[fair[region]] -= 1
            load[better] += 1
            fair[region] = better
    return fair
