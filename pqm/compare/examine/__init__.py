"""The examination: which packets differ on a link, and what the traffic itself says about them.

Sketches tell how many packets differ. Whether the network or a capture is to blame, and what
pattern the loss has, takes the packets themselves. That is several times as slow, so large files
are examined only where the first two passes leave something to explain (triage.py).

    rows         a row for each packet, read side by side in windows of bounded size
    window       one window's columns: its flows, and their opposites
    pairing      each packet's partner at the other end, through rewrites and modifications
    answers      what TCP and ping say: acknowledged, sent again, never answered
    crossing     whether each flow was meant to pass both points
    groups       when the far side wanted a multicast group
    artefacts    lone packets that a capture, and not the network, accounts for
    fields       the header field that best separates lost packets from delivered ones
    tally        what the windows add up to, for each direction
    ladder       the packets around a conversation's first loss

explain/ turns the tallies into findings and sentences. Beside the words of align/:

    lone         a judged packet that has no partner at the other end
    outgoing     seen before it crosses; if lone, it is missing
    incoming     seen after it crossed; if lone, it is unexpected
    attempt      a packet that calls for an answer and got none: a SYN, resent data, an echo request
"""
