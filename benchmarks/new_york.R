# The New York fit as the paper did it. Reads the smoothed data from standard input; prints seconds and loss.
suppressMessages({ library(deSolve); library(DEoptim) })
data <- read.csv(file("stdin"))
N <- c(8.82e6, 1.68e6)
V <- c(-3.023433e-7, 1.991887e-5)

field <- function(t, y, p) {
  new <- y[1:2] * as.vector(p$beta %*% y[5:6])
  list(c(-new, new - 0.3 * y[3:4], 0.3 * y[3:4] - (p$gamma + p$mu) * y[5:6], p$gamma * y[5:6], p$mu * y[5:6]))
}

wrmse <- function(x) {
  first <- x[1:2] / sum(N)
  p <- list(beta = rbind(first, first + x[4:5] * V), gamma = x[3], mu = x[4:5])
  y <- ode(c(N - x[6:7] - c(0, 1), x[6:7], 0, 1, 0, 0, 0, 0), 0:29, field, p)[, -1]
  loss <- sqrt(mean((y[, 5] + y[, 7] + y[, 9] - data$C1)^2 + 40 * (y[, 9] - data$D1)^2 + 240 * (y[, 10] - data$D2)^2))
  if (is.finite(loss)) loss else 1e300
}

set.seed(0)
seconds <- system.time(
  best <- DEoptim(wrmse, c(0, 0, 1 / 14, 0, 0, 0, 0), c(10, 10, 1 / 4, 0.1, 0.1, 1000, 1000), DEoptim.control(trace = FALSE))
)[["elapsed"]]
cat(seconds, best$optim$bestval)
