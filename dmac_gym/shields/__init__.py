"""The shields: filters that give any controller a proved worst case. See docs/shield.md."""
