"""From flux differences between pairs of epochs to a light curve. Needs only numpy and scipy."""
