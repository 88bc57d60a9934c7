"""Variations on a pipeline."""

from pfleak import Pipeline


def edited(line, pipe=None, **sensors):
    """`line` with keys of its pipe replaced, and of the sensors named by column or by what they measure."""
    table = line.to_dict()
    table["pipe"] |= pipe or {}
    for sensor in table["sensor"]:
        sensor |= sensors.get(sensor["measures"], {}) | sensors.get(sensor["column"], {})
    return Pipeline.from_dict(table)


def with_only(line, *columns):
    table = line.to_dict()
    return Pipeline.from_dict(table | {"sensor": [s for s in table["sensor"] if s["column"] in columns]})
