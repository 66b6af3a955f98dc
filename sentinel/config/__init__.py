"""sentinel.conf: the options of the process, and the state that the sentinel keeps in it."""
