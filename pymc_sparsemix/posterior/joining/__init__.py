"""Clusters that are unions of components: by coarsening, or across shallow valleys."""
