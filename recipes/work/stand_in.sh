#!/usr/bin/env bash
# One of a BSD's tools, by the name that this file is given. Most only translate flags for GNU's.

# Replaces this script by the host's program, or by the first of several that the host has.
host() {
	local name program
	for name in $1; do
		if program=$(PATH=${PATH//"${0%/*}:"/} type -P "$name"); then
			exec -a "$name" "$program" "${@:2}"
		fi
	done
	echo "${1%% *}: not found" >&2
	exit 127
}

# BSD's -i always takes a suffix, which may be empty, and its words begin at [[:<:]].
stand_in_for_sed() {
	local words=() in_place=() script
	while (($#)); do
		case $1 in
		-[iI]) in_place=("-i$2") && shift ;;
		-[iI]*) in_place=("-i${1:2}") ;;
		-E[iI]) words+=(-E) in_place=("-i$2") && shift ;;
		*)
			script=${1//'[[:<:]]'/'\<'}
			words+=("${script//'[[:>:]]'/'\>'}")
			;;
		esac
		shift
	done
	host sed "${in_place[@]}" "${words[@]}"
}

stand_in_for_find() {
	local links=() paths=() options=(-regextype posix-basic) tests=()
	for (( ; $#; )); do
		case $1 in
		-[HLP]) links+=("$1") ;;
		-E) options[1]=posix-extended ;;
		-d) options+=(-depth) ;;
		-x) options+=(-xdev) ;;
		-s) ;; # it only sorts
		-* | '!' | '(') break ;;
		*) paths+=("$1") ;;
		esac
		shift
	done
	while (($#)); do
		if [[ $1 == -perm && $2 == +* ]]; then
			tests+=(-perm "/${2#+}") && shift
		elif [[ $1 == -depth && $2 =~ ^[0-9]+$ ]]; then
			options+=(-mindepth "$2" -maxdepth "$2") && shift
		else
			tests+=("$1")
		fi
		shift
	done
	host find "${links[@]}" "${paths[@]}" "${options[@]}" "${tests[@]}"
}

# BSD's runs nothing for no input. Its -J puts all of the input in one word's place.
stand_in_for_xargs() {
	local flags=() mark word words=()
	[[ $1 == -0 ]] && flags=(-0) && shift
	[[ $1 == -J* ]] || host xargs -r "${flags[@]}" "$@"
	mark=${1#-J} && shift
	[[ $mark ]] || { mark=$1 && shift; }
	for word; do
		[[ $word == "$mark" ]] && words+=('"$@"') || words+=("$(printf %q "$word")")
	done
	host xargs -r "${flags[@]}" bash -c "${words[*]}" xargs
}

# Files keep their owner. With -l, BSD's makes links: r is relative, and s or a is symbolic.
stand_in_for_install() {
	local words=() link=
	while (($#)); do
		case $1 in
		-[og]) shift ;;
		-l) link=$2 && shift ;;
		*) words+=("$1") ;;
		esac
		shift
	done
	case $link in
	'') host install "${words[@]}" ;;
	*r*) host ln -sfr "${words[@]: -2}" ;;
	*[sa]*) host ln -sf "${words[@]: -2}" ;;
	*) host ln -f "${words[@]: -2}" ;;
	esac
}

# It only makes the directories of the specification after -f, below the one after -p.
stand_in_for_mtree() {
	local specification here=. name
	while (($#)); do
		case $1 in
		-f) specification=$2 ;;
		-p) here=$2 ;;
		esac
		shift
	done
	while read -r name _; do
		case $name in
		'' | '#'* | /* | .) ;;
		..) here=${here%/*} ;;
		*) here=$here/$name && printf '%s\0' "$here" ;;
		esac
	done <"$specification" | host xargs -0r mkdir -p
}

stand_in_for_stat() {
	[[ $1 == -f ]] || host stat "$@"
	local format=${2//%z/%s}
	host stat -c "${format//%m/%Y}" "${@:3}"
}

# A template after -t needs no X's.
stand_in_for_mktemp() {
	[[ $# -ge 2 && ${*: -2:1} == -*t && ${*: -1} != *XXX* ]] || host mktemp "$@"
	host mktemp "${@:1:$#-1}" "${*: -1}.XXXXXXXX"
}

# It prints each digest alone, as BSD's does with -q or for its input.
stand_in_for_sha256() {
	[[ $1 == -q ]] && shift
	host sha256sum "$@" | cut -c 1-64
	return "${PIPESTATUS[0]}"
}

stand_in_for_gmake() { host 'gmake make' "$@"; }
stand_in_for_gzcat() { host gzip -dc "$@"; }
stand_in_for_tar() { host 'bsdtar tar' "$@"; }
stand_in_for_unzip() { host 'unzip bsdunzip' "$@"; }

"stand_in_for_${0##*/}" "$@"
