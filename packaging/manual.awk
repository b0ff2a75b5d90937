# Turns the --help of a cobra command into a manual page. dist.sh sets page, section, summary, also, version and date.

function roff(text) {
	gsub(/\\/, "\\e", text)
	gsub(/-/, "\\-", text)
	gsub(/'/, "\\(aq", text)
	return text ~ /^\./ ? "\\&" text : text
}

function add(line) { body[part] = body[part] line "\n" }

function show(name, filled) {
	if (body[name] != "")
		printf ".SH \"%s\"\n%s%s%s", name, filled ? "" : ".nf\n", body[name], filled ? "" : ".fi\n"
}

BEGIN {
	part = "DESCRIPTION"
	heading["Usage:"] = "SYNOPSIS"
	heading["Examples:"] = "EXAMPLES"
	heading["Available Commands:"] = "VERBS"
	heading["Flags:"] = heading["Global Flags:"] = "OPTIONS"
	heading["Exit status:"] = "EXIT STATUS"
}

$0 in heading { part = heading[$0]; next }
/^Use ".*--help"/ || /\[command\]$/ { next }
/^$/ { gap = 1; next }
part == "SYNOPSIS" || part == "EXAMPLES" { add(roff(substr($0, 3))); next }

# An indented line is a term, two spaces or more, and its meaning.
/^  / {
	sub(/^ +/, "")
	match($0, /  +/)
	add(".TP\n\\fB" roff(substr($0, 1, RSTART - 1)) "\\fR\n" roff(substr($0, RSTART + RLENGTH)))
	next
}

{
	if (gap) add(".PP")
	gap = 0
	add(roff($0))
}

END {
	printf ".TH %s %s %s \"KVRangeDB %s\"\n.nh\n.ad l\n", toupper(page), section, date, version
	printf ".SH NAME\n%s \\- %s\n", roff(page), roff(tolower(substr(summary, 1, 1)) substr(summary, 2))
	show("SYNOPSIS", 0)
	show("DESCRIPTION", 1)
	show("VERBS", 1)
	show("OPTIONS", 1)
	show("EXIT STATUS", 1)
	show("EXAMPLES", 0)
	gsub(/ /, ", ", also)
	printf ".SH \"SEE ALSO\"\n%s\n", roff(also)
}
