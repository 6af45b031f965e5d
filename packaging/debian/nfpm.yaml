# build-deb fills in the variables, here and in the scripts.
name: $PACKAGE
arch: $ARCH
version: $VERSION
version_schema: none
release: 1+$PYTHON
section: net
priority: optional
maintainer: $MAINTAINER
description: |
  $SUMMARY
  pqm is a path-quality monitor. It names the link or router that drops, alters
  or injects packets, and whose traffic suffered.
depends: [$PYTHON, "libc6 (>= $GLIBC)", libstdc++6, passwd, procps]
recommends: [ca-certificates]
contents:
  - {src: env, dst: /usr/lib/$PACKAGE, type: tree}
  - {src: doc, dst: /usr/share/doc/$PACKAGE, type: tree}
  - {src: lintian-overrides, dst: /usr/share/lintian/overrides/$PACKAGE}
  - {src: unit, dst: /lib/systemd/system/$PACKAGE.service}
  - {src: /usr/lib/$PACKAGE/bin/$PACKAGE, dst: /usr/bin/$PACKAGE, type: symlink}
scripts: {postinstall: postinst, preremove: prerm, postremove: postrm}
deb: {compression: gzip}
