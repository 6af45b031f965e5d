"""Alignment: deciding which packets of a link's two captures can be compared.

Two captures of a healthy link still differ. They start and stop at different times, by clocks that
disagree. Each holds both directions, traffic that never crosses the link, and perhaps several
copies of a packet. Counted as they stand, all of these would read as loss or injection. Alignment
finds them from the files' scans (read/scan.py), and makes a plan that the second pass applies to
every packet:

    duplicates   which interface's copy of a packet counts
    matching     which host pairs and sampled packets the two files share
    direction    which way each host pair crosses the link
    mirrors      whether a capture holds its packets several times with nothing to tell them apart
    selection    which host pairs are judged, above all those that only one end saw
    overlap      when both captures were running
    plan         all of that, as rules for the classifier in C
    clock        one time line for both files
    file_order   whether the plans of neighbouring links agree on the order of the files

Alignment reads no file and gives no verdict. What it leaves out is counted, with the reason
(checks/left_out.py). Its thresholds are judgements, not derived bounds: the comment on each says
which cases it separates.

The words used throughout:

    side            an end of the link: 0 is the file given earlier, 1 the later
    direction, way  +1 (forward) from side 0 to side 1, -1 (reverse) the other way, 0 unknown
    host pair       all of one host's packets to another; the replies are the opposite host pair
    conversation    a host pair and its opposite
    interface pair  a host pair as one interface of one capture saw it; `iface_pair` in code
    token           a hash of the parts of a packet that do not change on the way
    sample          a packet with one of the lowest tokens, so every file samples the same packets
    match           a sample that both sides have
    lag             a match's time on one side less that on the other: delay plus clock offset

Times are in nanoseconds.
"""
