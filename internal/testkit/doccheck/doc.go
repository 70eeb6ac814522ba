// Package doccheck has only tests, which hold the manual to compiled code and check its links.
//
// Each Go block of README.md, docs/*.md and examples/*/README.md must appear,
// token for token, in one Go file of the repository. Spacing and comments are
// free, and a line "// ..." in the block skips any amount of code.
package doccheck
