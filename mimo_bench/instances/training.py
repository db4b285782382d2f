"""Earlier releases pickled a `Sample` under this module's name, in stored fits too."""

from mimo_bench.link.training import Sample as Sample
