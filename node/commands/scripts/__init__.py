"""EVAL, FCALL and the commands that manage their scripts and libraries."""
