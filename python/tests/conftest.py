import pytest
from django.conf import settings

from headrace.channels import HeadraceChannelLayer
from support import Broker, Proxy

settings.configure()


@pytest.fixture
def make_broker():
    brokers = []

    def make(*args, **options):
        brokers.append(Broker(*args, **options))
        return brokers[-1]

    yield make
    for broker in brokers:
        broker.kill()


@pytest.fixture
def broker(make_broker):
    return make_broker()


@pytest.fixture
def proxy(broker):
    proxy = Proxy(broker.url)
    yield proxy
    proxy.close()


@pytest.fixture
async def layer_at(make_broker):
    """Depends on `make_broker` so that layers close before their brokers stop."""
    layers = []

    def make(url, **config):
        layers.append(HeadraceChannelLayer([url], **config))
        return layers[-1]

    yield make
    for layer in layers:
        await layer.close()


@pytest.fixture
def make_layer(broker, layer_at):
    return lambda **config: layer_at(broker.url, **config)


@pytest.fixture
def layer(make_layer):
    return make_layer()


@pytest.fixture(params=["shared", "own"])
def channel_of(request):
    """The two kinds are fetched differently."""

    async def name(layer):
        return "jobs" if request.param == "shared" else await layer.new_channel()

    return name
