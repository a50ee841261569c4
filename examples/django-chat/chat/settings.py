import os

CHANNEL_LAYERS = {
    "default": {
        "BACKEND": "headrace.channels.HeadraceChannelLayer",
        "CONFIG": {"hosts": [os.environ.get("HEADRACE_URL", "tcp://127.0.0.1:5555")]},
    },
}

# There is no database and no SECRET_KEY, since nothing here is stored or signed.
ALLOWED_HOSTS = ["127.0.0.1", "localhost"]
ASGI_APPLICATION = "chat.asgi.application"
INSTALLED_APPS = ["channels", "chat"]
ROOT_URLCONF = "chat.urls"
TEMPLATES = [{"BACKEND": "django.template.backends.django.DjangoTemplates", "APP_DIRS": True}]
