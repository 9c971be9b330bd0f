"""Jobs, timers, tasks, watchdogs and bit sets. Nothing here reads a clock or starts a thread."""
