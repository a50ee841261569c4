"""With `headrace` in INSTALLED_APPS, Django starts a local broker if none is running."""

from django.apps import AppConfig
from django.conf import settings
from django.utils.module_loading import import_string

from ._autostart import ensure_broker
from .channels import HeadraceChannelLayer

__all__ = ["HeadraceConfig"]


class HeadraceConfig(AppConfig):
    name = "headrace"

    def ready(self) -> None:
        for layer in getattr(settings, "CHANNEL_LAYERS", {}).values():
            try:
                backend = import_string(layer["BACKEND"])
            except (KeyError, ImportError):
                # Channels reports this when the layer is used.
                continue
            if isinstance(backend, type) and issubclass(backend, HeadraceChannelLayer):
                endpoint = backend(**layer.get("CONFIG", {}))._endpoint
                ensure_broker(endpoint, getattr(settings, "HEADRACE_COMMAND", "headrace"))
