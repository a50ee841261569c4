"""Django's everyday values arrive, or the sender is told where and why not."""

import collections
import datetime
import decimal
import re
import types
import uuid

import django
import pytest
from django import forms
from django.db.models import IntegerChoices, TextChoices
from django.http import QueryDict
from django.utils.functional import SimpleLazyObject, lazy
from django.utils.safestring import mark_safe
from django.utils.translation import gettext_lazy

from headrace._bodies import pack, unpack
from support import receive


class Colour(TextChoices):
    RED = "r"


class Size(IntegerChoices):
    LARGE = 3


class Moment(datetime.datetime):
    pass


class Signup(forms.Form):
    name = forms.CharField()


def subclassed(value):
    return type("Subclass", (type(value),), {})(value)


async def test_everyday_values_arrive_as_the_plain_ones_they_hold(layer):
    django.setup()
    utc = datetime.timezone.utc
    pairs = [
        (Signup({}).errors, {"name": ["This field is required."]}),
        (Signup({}).errors["name"], ["This field is required."]),
        ({gettext_lazy("Key"): gettext_lazy("Text")}, {"Key": "Text"}),
        (lazy(lambda: 7, int)(), 7),
        (mark_safe("<b>"), "<b>"),
        ({Colour.RED: Size.LARGE}, {"r": 3}),
        (QueryDict("a=1&b=2"), {"a": "1", "b": "2"}),
        (collections.namedtuple("Point", "x y")(1, (2,)), [1, [2]]),
        (collections.defaultdict(list, a=collections.deque([1])), {"a": [1]}),
        (types.MappingProxyType({"a": collections.UserString("b")}), {"a": "b"}),
        (Moment(2020, 1, 2, 3, 4, 5, 6, utc), datetime.datetime(2020, 1, 2, 3, 4, 5, 6, utc)),
        *((subclassed(each), each) for each in ({"a": 1}, [1], "a", b"a", 1, 1.5)),
    ]
    for sent, expected in pairs:
        await layer.send("jobs", collections.OrderedDict(value=sent))
        assert await receive(layer, "jobs") == {"value": expected}


def circular():
    items = []
    items += items, items
    return items


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: {1: "a"}, " is a dict with a key of type int. Convert its keys to str"),
        (lambda: {uuid.uuid4(): 1}, " is a dict with a key of type UUID"),
        (lambda: {"price": decimal.Decimal(1)}, "['price'] is of type Decimal. Convert it"),
        (lambda: [1, "a", datetime.date.today()], "[2] is of type date"),
        (datetime.datetime.now, " is a datetime with no time zone"),
        (lambda: 2**64, " is an integer wider than 64 bits"),
        (lambda: "\ud800", " is text with half of a surrogate pair"),
        (lambda: QueryDict("a=1&a=2"), " is a QueryDict with several values for one key"),
        (lambda: SimpleLazyObject(pytest.fail), " is of type SimpleLazyObject"),
        (circular, "[0] is a circular reference"),
    ],
)
def test_a_refusal_says_where_and_why(make, reason):
    with pytest.raises(TypeError, match=re.escape(f"message['value']{reason}")):
        pack({"fine": [None, b"", 1.5, "a", 1], "value": make()})


def test_nesting_is_limited():
    def nested(depth):
        value = []
        for _ in range(depth):
            value = [value]
        return {"value": value}

    assert unpack(pack(nested(100))) == nested(100)
    with pytest.raises(TypeError, match="nested too deeply"):
        pack(nested(5000))
