"""Self-contained HTML reports. Only this package and the command need matplotlib and Jinja2."""
