# Serves r_peers.py. A line of input is: folder, method, rows, columns, intercept, tolerance.
fit_glmnet <- function(X, y, family, strengths, intercept, tol) {
  glmnet::glmnet.control(fdev = 0, devmax = 1)  # so that it solves every strength
  function() {
    found <- glmnet::glmnet(X, y, family, lambda = strengths, standardize = FALSE, intercept = intercept,
                            thresh = tol, maxit = 1e7)
    if (length(found$lambda) < length(strengths)) stop("the path ended early")
    function() unlist(lapply(if (family == "multinomial") coef(found) else list(coef(found)), as.vector))
  }
}

fit_decile <- function(X, y, tol) {
  loadNamespace("quantreg")
  function() {
    found <- quantreg::rq.fit.pfn(cbind(1, X), y, tau = 0.9, eps = min(tol, 0.05))
    function() found$coefficients
  }
}

serve <- function(words) {
  numbers <- function(name) {
    file <- file.path(words[1], name)
    readBin(file, "double", file.size(file) / 8)
  }
  sizes <- as.integer(words[3:4])
  X <- if (file.exists(file.path(words[1], "rows"))) {
    Matrix::sparseMatrix(i = numbers("rows"), p = numbers("starts"), x = numbers("values"), dims = sizes,
                         index1 = FALSE)
  } else {
    matrix(numbers("values"), sizes[1])
  }
  y <- numbers("y")
  strengths <- numbers("strengths")
  tol <- as.numeric(words[6])
  fit <- if (words[2] == "decile") fit_decile(X, y, tol) else fit_glmnet(X, y, words[2], strengths, words[5] == "1", tol)
  began <- Sys.time()
  answer <- suppressWarnings(fit())
  seconds <- as.numeric(Sys.time() - began, units = "secs")
  writeBin(as.numeric(answer()), file.path(words[1], "answer"))
  seconds
}

input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  reply <- tryCatch(serve(strsplit(line, " ")[[1]]), error = function(e) paste("error:", conditionMessage(e)))
  cat(gsub("\n", " ", reply), "\n")
}
