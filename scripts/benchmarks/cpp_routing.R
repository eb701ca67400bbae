# One assignment by cppRouting, between the files of cpp_routing.py.
# Arguments: the algorithm, the search, the gap, the threads and the most seconds.

given <- commandArgs(trailingOnly = TRUE)
RcppParallel::setThreadOptions(numThreads = as.integer(given[4]))
suppressMessages(library(cppRouting))
data.table::setDTthreads(1)
links <- data.table::fread("links.csv", data.table = FALSE)
trips <- data.table::fread("trips.csv", colClasses = c("character", "character", "numeric"))
graph <- makegraph(links[1:3], capacity = links$capacity, alpha = links$alpha, beta = links$beta)

solve <- function(iterations) {
  began <- Sys.time()
  result <- assign_traffic(
    graph, trips$from, trips$to, trips$trips,
    algorithm = given[1], aon_method = given[2], max_gap = as.numeric(given[3]), max_it = iterations
  )
  c(result, seconds = as.numeric(Sys.time() - began, units = "secs"))
}

solve_within <- function(seconds) {
  on.exit(setTimeLimit())
  setTimeLimit(elapsed = seconds)
  tryCatch(solve(.Machine$integer.max), interrupt = function(condition) NULL)
}

# An interrupted solve returns no flows, so it is repeated for the iterations that it finished.
log <- capture.output(result <- solve_within(as.numeric(given[5])))
if (is.null(result)) {
  log <- capture.output(result <- solve(max(1, sum(startsWith(log, "iteration")))))
}
with(result$data, writeLines(sprintf("%s %s %.17g", from, to, flow), "flows.txt"))
writeLines(sprintf("%.17g %.17g", result$seconds, result$gap), "outcome.txt")
