"""Plans which nodes a network has, places them on hosts, and writes each one's folder."""
