# A ports framework in miniature: the same sections and variable names, for real bmake to read.

.if defined(INOPTIONSMK) || !(defined(USEOPTIONSMK) || defined(AFTERPORTMK))
MASTERDIR?=	${.CURDIR}
.  for extra in ../Makefile.inc Makefile.${OPSYS}
.    if exists(${MASTERDIR}/${extra})
.include "${MASTERDIR}/${extra}"
.    endif
.  endfor
PORT_OPTIONS:=	${OPTIONS_DEFAULT:U:O}
.endif

.if !defined(INOPTIONSMK) && !defined(AFTERPORTMK)
.  if defined(FLAVORS)
FLAVOR?=	${FLAVORS:[1]}
.  endif
.  for use in ${USES}
.    if exists(${PORTSDIR}/Mk/Uses/${use}.mk)
.include "${PORTSDIR}/Mk/Uses/${use}.mk"
.    else
IGNORE=		has no ${use}
ERROR+=		"Unknown USES=${use}"
.    endif
.  endfor
.endif

.if !defined(INOPTIONSMK) && !defined(BEFOREPORTMK)
PORTVERSION?=	1.0
PKGNAME=	${PORTNAME}${FLAVOR:D-${FLAVOR}}-${PORTVERSION}
PREFIX=		/usr/local
CATEGORIES?=	${.CURDIR:H:T}
DESCR=		${MASTERDIR}/pkg-descr
# Without subpackages these stay undefined, as in a framework from before 2024.
.  for kind in ${SUBPACKAGES:DBUILD LIB RUN}
${kind}_DEPENDS_ALL=	${${kind}_DEPENDS} ${SUBPACKAGES:@sub@${${kind}_DEPENDS.${sub}}@}
.  endfor

WRKDIR=		/usr/obj/${.CURDIR:T}
EXTRACT_WRKDIR?=	${WRKDIR}
WRKSRC?=	${WRKDIR}/${PORTNAME}-${PORTVERSION}
DISTFILES?=	${PORTNAME}-${PORTVERSION}.tar.gz
DISTINFO_FILE=	${MASTERDIR}/distinfo
EXTRACT_ONLY?=	${DISTFILES:C/:.*//}
_MASTER_SITES_ENV=	_MASTER_SITES_DEFAULT=${MASTER_SITES:N*/\:*:Q} \
		_MASTER_SITES_extra=${MASTER_SITES:M*/\:extra:S/:extra$//:Q}
_PATCH_SITES_ENV=	_PATCH_SITES_DEFAULT=${PATCH_SITES:Q}
PATCH_WRKSRC?=	${WRKSRC}
PATCH_ARGS=	--forward ${PATCH_STRIP:U-p0}
PATCHDIR=	${MASTERDIR}/files
DFLY_PATCHDIR=	${MASTERDIR}/dragonfly
.  for step in pre-patch do-patch post-patch
.    if target(${step}) || ${step} == do-patch
_PATCH_REAL_SEQ+=	${step}
.    endif
.  endfor
.endif
