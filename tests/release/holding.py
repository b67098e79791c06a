"""Compares what today's code gives with what a release gave."""


def assert_holds(new, old, place=""):
    """`new` has every key and value of `old`, and perhaps more keys."""
    if isinstance(old, dict):
        for key in old:
            assert key in new, f"{place}.{key} is gone"
            assert_holds(new[key], old[key], f"{place}.{key}")
    elif isinstance(old, list):
        assert len(new) == len(old), place
        for new_item, old_item in zip(new, old, strict=True):
            assert_holds(new_item, old_item, place)
    else:
        assert new == old, f"{place} is {new!r}, and was {old!r}"
