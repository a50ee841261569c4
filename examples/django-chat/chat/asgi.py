import os

from channels.routing import ChannelNameRouter, ProtocolTypeRouter
from channels.security.websocket import AllowedHostsOriginValidator
from django.core.asgi import get_asgi_application

from chat.consumers import FACTOR_CHANNEL, FactorConsumer, RoomConsumer

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "chat.settings")

application = ProtocolTypeRouter(
    {
        "http": get_asgi_application(),
        "websocket": AllowedHostsOriginValidator(RoomConsumer.as_asgi()),
        "channel": ChannelNameRouter({FACTOR_CHANNEL: FactorConsumer.as_asgi()}),
    }
)
