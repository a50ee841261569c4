import pytest
from django.core.exceptions import ImproperlyConfigured

from headrace.channels import HeadraceChannelLayer


def test_the_defaults_are_those_of_channels_redis_but_for_the_prefix():
    from channels_redis.core import RedisChannelLayer

    ours, theirs = HeadraceChannelLayer(), RedisChannelLayer()
    for name in "expiry", "group_expiry", "capacity", "channel_capacity", "extensions":
        assert getattr(ours, name) == getattr(theirs, name)
    assert ours.prefix == ""


@pytest.mark.parametrize(
    ("hosts", "url"),
    [
        (None, "tcp://127.0.0.1:5555"),
        ("tcp://localhost:7/", "tcp://127.0.0.1:7"),
        (("localhost", 7), "tcp://127.0.0.1:7"),
        ([["broker", "7"]], "tcp://broker:7"),
        ([("::1", 7)], "tcp://[::1]:7"),
        ([{"host": "broker", "port": 7}], "tcp://broker:7"),
        ([{"address": "ipc:///run/a.sock"}], "ipc:///run/a.sock"),
    ],
)
def test_forms_of_hosts(hosts, url):
    harmless = {"serializer_format": "msgpack", "symmetric_encryption_keys": None}
    assert HeadraceChannelLayer(hosts, **harmless)._endpoint.url == url


@pytest.mark.parametrize(
    ("config", "remedy"),
    [
        ({"hosts": ["redis://:hunter2@localhost"]}, "Redis address"),
        ({"hosts": [("a", 1), ("b", 2)]}, "does not shard"),
        ({"hosts": [{"address": "tcp://a:1", "password": "hunter2"}]}, "secret_key"),
        ({"hosts": ["tcp://a:70000"]}, "write the address"),
        ({"hosts": ["ipc://@abstract"]}, "write the address"),
        ({"ip_address": "127.0.0.1"}, "--dmb"),
        ({"port": 5556}, "hosts"),
        ({"symmetric_encryption_keys": ["hunter2"]}, "server_key"),
        ({"serializer_format": "json"}, "Remove it"),
        ({"capacty": 1}, "Did you mean 'capacity'"),
        ({"password": "hunter2"}, r"no such setting\. Use hosts, prefix"),
        ({"hosts": ["tcp://user:hunter2@a:1"]}, "write the address"),
        ({"on_reconnect": "app.hook"}, "reconnects and rejoins by itself"),
        ({"capacity": 0}, "whole number"),
        ({"channel_capacity": {"a": 1.5}}, "whole number"),
        ({"channel_capacity": ["a"]}, "globs"),
        ({"expiry": float("nan")}, "seconds"),
        ({"group_expiry": "60"}, "seconds"),
        ({"prefix": "a:b"}, "without :"),
        ({"secret_key": "hunter2"}, "all of"),
    ],
)
def test_a_setting_that_cannot_be_honoured_is_refused_with_its_remedy(config, remedy):
    with pytest.raises(ImproperlyConfigured, match=remedy) as refusal:
        HeadraceChannelLayer(**config)
    assert "hunter2" not in str(refusal.value)
