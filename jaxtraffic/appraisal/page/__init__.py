"""One option or several as one web page that needs no network. Its own script draws the maps, as SVG."""
