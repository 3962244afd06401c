# Reads a column of daily counts for each epidemic. Writes EpiEstim's median and 95% limits, by the last day of a window.
arguments <- as.numeric(commandArgs(trailingOnly = TRUE))
counts <- read.csv(file("stdin"))
ends <- seq(arguments[3] + 1, nrow(counts))
config <- EpiEstim::make_config(mean_si = arguments[1], std_si = arguments[2], t_start = ends - arguments[3] + 1, t_end = ends)
estimates <- lapply(names(counts), function(name) {
  r <- suppressWarnings(EpiEstim::estimate_R(counts[[name]], method = "parametric_si", config = config))$R
  data.frame(place = name, day = r$t_end - 1, Rt = r$`Median(R)`, Rt_lower = r$`Quantile.0.025(R)`, Rt_upper = r$`Quantile.0.975(R)`)
})
write.csv(do.call(rbind, estimates), stdout(), row.names = FALSE)
