"""The rules that turn any format's `Source` into one-way links, times, capacities, zones and turns."""
