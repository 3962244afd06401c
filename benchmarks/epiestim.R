# Reads a column of daily counts for each epidemic. Writes EpiEstim's median and 95% limits, by the last day of a window.
# The arguments are the window's days, then the serial interval: its mean and sd, or its shares at 0, 1, 2, ... days.
arguments <- as.numeric(commandArgs(trailingOnly = TRUE))
window <- arguments[1]
interval <- arguments[-1]
counts <- read.csv(file("stdin"))
ends <- seq(window + 1, nrow(counts))
is_parametric <- length(interval) == 2
serial <- if (is_parametric) list(mean_si = interval[1], std_si = interval[2]) else list(si_distr = interval / sum(interval))
config <- EpiEstim::make_config(c(serial, list(t_start = ends - window + 1, t_end = ends)))
method <- if (is_parametric) "parametric_si" else "non_parametric_si"
estimates <- lapply(names(counts), function(name) {
  r <- suppressWarnings(EpiEstim::estimate_R(counts[[name]], method = method, config = config))$R
  data.frame(place = name, day = r$t_end - 1, Rt = r$`Median(R)`, Rt_lower = r$`Quantile.0.025(R)`, Rt_upper = r$`Quantile.0.975(R)`)
})
write.csv(do.call(rbind, estimates), stdout(), row.names = FALSE)
