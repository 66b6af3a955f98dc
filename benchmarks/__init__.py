"""Speed and memory, measured beside Redis in the same run. docs/performance.md has the figures."""
