# Usage: Rscript peers.R bayesm ROWS SWEEPS   prints the seconds of one sweep at K = 15
#        Rscript peers.R mclust ROWS          prints each row's cluster, and then the same after clustCombi
#        Rscript peers.R diagonal ROWS        prints each row's cluster, if a diagonal model fits
#        Rscript peers.R conjoint ROWS SWEEPS prints the seconds, and each kept draw's mean tastes
arguments <- commandArgs(trailingOnly = TRUE)
rows <- as.matrix(read.table(arguments[2]))
set.seed(1)

if (arguments[1] == "bayesm") {
  library(bayesm)
  sweeps <- as.integer(arguments[3])
  prior <- list(ncomp = 15, a = rep(1 / 15, 15))
  mcmc <- list(R = sweeps, keep = 1, nprint = 0)
  seconds <- system.time(capture.output(invisible(rnmixGibbs(list(y = rows), prior, mcmc))))
  cat(seconds[["elapsed"]] / sweeps)
} else if (arguments[1] == "conjoint") {
  library(bayesm)
  sweeps <- as.integer(arguments[3])
  people <- lapply(split(seq_len(nrow(rows)), rows[, 1]), function(own) {
    list(y = apply(matrix(rows[own, 12], 5), 2, which.max), X = rows[own, 2:11])
  })
  mcmc <- list(R = sweeps, keep = 20, nprint = 0)
  seconds <- system.time(capture.output(
    found <- rhierMnlRwMixture(list(p = 5, lgtdata = people), list(ncomp = 1), mcmc)
  ))
  cat(seconds[["elapsed"]], sapply(found$nmix$compdraw, function(draw) draw[[1]]$mu))
} else if (arguments[1] == "diagonal") {
  suppressMessages(library(mclust))
  models <- c("EII", "VII", "EEI", "VEI", "EVI", "VVI")
  cat(tryCatch(Mclust(rows, modelNames = models, verbose = FALSE)$classification, error = function(e) NULL))
} else {
  suppressMessages(library(mclust))
  fit <- Mclust(rows, verbose = FALSE)
  combined <- fit$classification
  if (fit$G > 2) combined <- clustCombiOptim(clustCombi(fit))$cluster.combi
  cat(fit$classification, combined)
}
