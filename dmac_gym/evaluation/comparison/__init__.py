"""`compare`: every controller under every disturbance. See docs/comparing.md."""
