"""Raw mosaic chips to flat images: camera descriptions, master frames and their use."""
