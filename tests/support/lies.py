"""A liar that knows every field: its lies are derived from the types of the messages.

A new field is therefore lied about from the day on which it is added. For a long run:

    PQM_LIAR_CASES=2000 PQM_LIAR_SEED=7 pytest -k any_liar --timeout 0
"""

import os
import random
from dataclasses import dataclass
from functools import cache

import msgspec
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from msgspec import inspect as types

EACH = ...  # a step of a field's path: some or all of the items of a tuple or a dict


def cases(count):
    """Settings for a property test, with `count` seeded cases unless the environment says more."""
    chosen = settings(
        max_examples=int(os.environ.get("PQM_LIAR_CASES", count)),
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
        phases=[Phase.explicit, Phase.generate],
    )
    return lambda test: seed(int(os.environ.get("PQM_LIAR_SEED", 1)))(chosen(test))


@dataclass(frozen=True)
class Lie:
    """One change to one field, in `width` of every `period` intervals."""

    path: tuple
    how: str
    value: object
    dice: int = 0
    period: int = 1
    width: int = 1

    def told(self, message, interval):
        if (interval + self.dice) % self.period >= self.width:
            return message
        chance = random.Random(self.dice)
        return _changed(message, self.path, lambda old: self._new(old, message, interval), chance)

    def _new(self, old, message, interval):
        chance = random.Random(self.dice + interval)
        if self.how == "copy":  # of another field, which makes a lie that looks right
            alike = [each for each in _values(message) if type(each) is type(old) and each != old]
            return random.Random(self.dice).choice(alike or [old])
        if self.how == "value" or old is None:
            return self.value
        return _nudged(old, self.value, random.Random(self.dice), chance)


def lies(message_type, most=4):
    """Lists of lies about a message of that type."""

    @st.composite
    def lie(draw):
        names = draw(st.sampled_from(_names(message_type)))  # so that no field is drawn seldom
        path, info = draw(st.sampled_from([f for f in fields(message_type) if _name(f) == names]))
        period = draw(st.sampled_from([1, 1, 1, 2, 3, 7]))
        how = draw(st.sampled_from(["value", "copy", "nudge"]))
        dice, width = draw(st.integers(0, 2**16)), draw(st.integers(1, period))
        return Lie(path, how, draw(values(info)), dice, period, width)

    return st.lists(lie(), max_size=most)


def told(all_lies, message, interval):
    for lie in all_lies:
        message = lie.told(message, interval)
    return message


@cache
def fields(message_type):
    """Every field at any depth, as its path and its type."""
    return list(_fields(types.type_info(message_type), ()))


def values(info):
    """Any value of that type, within the limits that it declares."""
    match info:
        case types.Metadata():
            return values(info.type)
        case types.NoneType():
            return st.none()
        case types.BoolType():
            return st.booleans()
        case types.IntType():
            least = -(2**63) if info.ge is None else info.ge
            most = info.le or (info.lt or 2**64) - 1
            small = st.integers(max(least, 0), min(most, 5000))
            return st.integers(least, most) | small | st.sampled_from([least, most])
        case types.FloatType():
            return st.floats(info.ge, info.le)
        case types.StrType():
            return st.text(max_size=min(info.max_length or 200, 200))
        case types.BytesType():
            return st.binary(min_size=info.min_length or 0, max_size=info.max_length or 200)
        case types.EnumType():
            return st.sampled_from(info.cls)
        case types.LiteralType():
            return st.sampled_from(info.values)
        case types.UnionType():
            return st.one_of(*map(values, info.types))
        case types.TupleType():
            return st.tuples(*map(values, info.item_types))
        case types.VarTupleType() | types.ListType():
            sizes = {"min_size": info.min_length or 0, "max_size": min(info.max_length or 4, 4)}
            return st.lists(values(info.item_type), **sizes).map(tuple)
        case types.DictType():
            return st.dictionaries(values(info.key_type), values(info.value_type), max_size=3)
        case types.StructType() | types.NamedTupleType() | types.DataclassType():
            return st.builds(info.cls, **{each.name: values(each.type) for each in info.fields})
    raise TypeError(f"the liar does not know {info}")


def _fields(info, path):
    match info:
        case types.Metadata():
            yield from _fields(info.type, path)
        case types.UnionType():
            for each in info.types:
                yield from _fields(each, path)
        case types.StructType():
            for each in info.fields:
                yield (*path, each.name), each.type
                yield from _fields(each.type, (*path, each.name))
        case types.VarTupleType() | types.ListType() | types.DictType():
            item = info.value_type if isinstance(info, types.DictType) else info.item_type
            yield (*path, EACH), item
            yield from _fields(item, (*path, EACH))


def _name(field):
    return field[0][-1] if field[0][-1] is not EACH else field[0][-2:]


@cache
def _names(message_type):
    return list(dict.fromkeys(map(_name, fields(message_type))))


def _changed(value, path, change, chance):
    if not path:
        return change(value)
    step, *rest = path
    if isinstance(value, msgspec.Struct) and step is not EACH and hasattr(value, step):
        new = _changed(getattr(value, step), rest, change, chance)
        return msgspec.structs.replace(value, **{step: new})
    if step is EACH and isinstance(value, dict | tuple | list) and value:
        items = value if isinstance(value, dict) else dict(enumerate(value))
        keys = list(items) if chance.random() < 0.5 else [chance.choice(list(items))]
        items = items | {key: _changed(items[key], rest, change, chance) for key in keys}
        return items if isinstance(value, dict) else tuple(items.values())
    return value


def _values(value):
    yield value
    if isinstance(value, msgspec.Struct):
        value = msgspec.structs.astuple(value)
    if isinstance(value, dict | tuple | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _values(each)


def _nudged(old, other, steady, fresh):
    """Near the truth. `fresh` differs from interval to interval, and so makes up new names."""
    if isinstance(old, bool):
        return not old
    if type(old) in (int, float):
        new = old * steady.choice([0, 0.9, 0.98, 1, 1.02, 1.1, 2]) + steady.choice([-1, 0, 1, 50])
        return type(old)(min(new, 2**64 - 1))
    if isinstance(old, bytes) and old:
        changed = bytearray(old)
        for _ in range(steady.choice([1, 8, 64])):
            changed[fresh.randrange(len(old))] = fresh.randrange(256)
        return bytes(changed)
    if isinstance(old, dict) and isinstance(other, dict):
        items = {**other, **old}.items()
        return old | {f"{k[:9]}{fresh.random()}": v for k, v in items if isinstance(k, str)}
    if isinstance(old, tuple) and isinstance(other, tuple):
        return old + (other or old[:1])
    return other
