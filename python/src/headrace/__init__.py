"""The Django Channels layer for Headrace: `headrace.channels.HeadraceChannelLayer`."""
