"""Min-cost matching on a sparse graph, for `batch` and the offline optimum."""
