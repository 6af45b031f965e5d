"""Telling people and programs of incidents: the webhook, pagers, chat and email."""
