"""One run: from options to settings, and from settings to a full run folder."""
