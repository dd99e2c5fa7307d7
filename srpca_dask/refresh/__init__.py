"""The batch job behind ``srpca refresh``. See docs/nightly-refresh.md."""
