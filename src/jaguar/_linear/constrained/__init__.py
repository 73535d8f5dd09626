"""Steps of proximal Newton for linear constraints, and for a set that is known by its `lmo`."""
