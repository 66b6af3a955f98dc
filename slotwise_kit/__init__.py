"""What Slotwise's programs share. It imports none of them, and is not public: see docs/architecture.md."""
