"""The cluster protocol as synchronous state machines. Start reading at `topology`, then `machine`."""
