"""What the name of a column says about it."""

import re
from collections.abc import Callable

from dcr_lightning._io.names import word


def is_index(cell: str) -> bool:
    """Whether a column is the one in which pandas and R write the names of the rows."""
    return re.fullmatch(r"(Unnamed: \d+(\.\d+)?)?", cell) is not None


def _named(pattern: str) -> Callable[[str], bool]:
    """A test of a header cell, without its letter case, spaces and punctuation."""
    compiled = re.compile(pattern)
    return lambda cell: compiled.fullmatch(word(cell)) is not None


_ID = "(id|no|number|name)?"
_INSTANCE = (
    "t|time|date|datetime|timestamp|year|month|week|day|hour|minute|step|period|instance|sample"
    "|case|run|trial|frame"
)
_END = "(node|vertex|station|sensor)?(id|name|index)?"
_UNIT = "(in)?(k?m|mi|miles?|ft|feet|(kilo)?met(er|re)s?|s|sec|seconds|mins?|minutes|h|ohms?|pu)?"

is_instance = _named(f"({_INSTANCE}){_ID}|(time|date)(s|ms|utc|local|step)")
is_label = _named(f"unnamed0|({_INSTANCE}|index|id|label|name|row|node|sensor){_ID}")
is_node = _named(
    "(node|vertex|sensor|station|site|bus|detector|junction|location|barcode|spot)"
    "(id|no|number|name|code|index)?"
)
is_reading = _named("val(ue)?s?|readings?|measurements?|obs(ervations?)?")

is_tail = _named(f"{_END}(source|src|from|origin|start|tail|parent){_END}")
is_head = _named(f"{_END}(target|tgt|dst|dest|destination|to|end|head|child){_END}")
is_edge_name = _named(
    r"(unnamed\d+)?|(f|g|osm|object|row)(id|no)|(edge|link|line|road|segment|branch)?"
    "(id|no|nr|key|index|label|name|type)?"
)
is_weight = _named("(edge)?weights?|w")
is_strength = _named("(edge)?weights?|w|values?|counts?|scores?|strength|similarity|capacity|flow")
is_length = _named(
    r"(\w*(distance|length|cost|duration|traveltime|resistance|reactance|impedance)s?"
    rf"|dist|len|shapeleng|km|miles|met(er|re)s|minutes){_UNIT}"
)
is_date = _named("date|time(stamp)?|year")

is_type = _named("(cell)?(types?|class|labels?|annotations?)|clusters?")
is_profile_name = _named(
    "(barcode|spot|cell|pixel|gene|feature|symbol|band|channel|(cell)?type|cluster|endmember"
    r"|material)s?(id|no|number|name|index|symbol)?|wave(length|number)s?\w*"
)
