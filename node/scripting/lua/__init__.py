"""The Lua half of scripting. `boot.lua` says how these files find each other."""
