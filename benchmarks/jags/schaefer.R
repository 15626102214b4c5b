# One chain of the state-space Schaefer model in JAGS: Rscript schaefer.R CASE.json SEED OUT.json
suppressMessages(library(rjags))
arguments <- commandArgs(trailingOnly = TRUE)
case <- jsonlite::fromJSON(arguments[1])
model <- "model {
  K ~ dlnorm(pK[1], pow(pK[2], -2))
  r ~ dlnorm(pr[1], pow(pr[2], -2))
  phi ~ dlnorm(pphi[1], pow(pphi[2], -2))
  log_q ~ dunif(pq[1], pq[2])
  process ~ dgamma(psigma[1], psigma[2])
  observation ~ dgamma(ptau[1], ptau[2])
  P[1] ~ dlnorm(log(phi), process)
  for (t in 1:n) {
    P[t + 1] ~ dlnorm(log(max(P[t] + r * P[t] * (1 - P[t]) - C[t] / K, 0.001)), process)
    I[t] ~ dlnorm(log_q + log(K * P[t]), observation)
  }
}"
priors <- lapply(case$priors, function(prior) prior[[1]])
data <- with(priors, list(
  pK = K, pr = r, pphi = phi, pq = log_q, psigma = sigma_squared, ptau = tau_squared,
  n = length(case$catch), C = case$catch, I = case$index
))
start <- list(
  K = 10 * max(case$catch), r = 0.3, phi = 1, log_q = log(case$index[1] / (10 * max(case$catch))),
  P = c(case$index, tail(case$index, 1)) / case$index[1],
  .RNG.name = "base::Mersenne-Twister", .RNG.seed = as.integer(arguments[2])
)
seconds <- system.time({
  chain <- jags.model(textConnection(model), data, start, quiet = TRUE)
  update(chain, 5000, progress.bar = "none")
  draws <- coda.samples(chain, c("K", "r", "process", "observation"), 150000, progress.bar = "none")
})[["elapsed"]]
jsonlite::write_json(c(seconds = seconds, as.data.frame(draws[[1]])), arguments[3], digits = 6)
