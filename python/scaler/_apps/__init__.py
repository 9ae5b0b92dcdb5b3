"""Apps: functions with pools of containers. `docs/apps.md` is the manual, and the core sizes the pools."""
