"""The paper's components: Gaussians with full covariances and a hierarchical prior."""
