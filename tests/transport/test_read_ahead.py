"""The comparison before a resume keeps many requests in flight, whatever the server makes of them."""

import random
from collections import deque
from contextlib import closing

import pytest

from rdexfer.transport.packets import Declined, Packet, SftpStatus, Type, string, uint32
from rdexfer.transport.sftp_client.requests import MAX_REQUESTS_IN_FLIGHT, SAFE_DATA_BYTES, Requests

DATA = random.Random(1).randbytes(200 * SAFE_DATA_BYTES + 7)


class Server:
    """Answers reads of DATA, and notes how many were open each time that the client waited."""

    def __init__(self, most=SAFE_DATA_BYTES, fails_at=None):
        self.most, self.fails_at, self.answers, self.depths = most, fails_at, deque(), []

    def send(self, kind, *fields):
        if kind == Type.INIT:
            return self.answers.append(bytes([Type.VERSION]) + uint32(3))
        number, _handle, offset, length = fields
        at = int.from_bytes(offset)
        block = DATA[at : at + min(self.most, int.from_bytes(length))]
        if block and at != self.fails_at:
            return self.answers.append(bytes([Type.DATA]) + number + string(block))
        status = SftpStatus.FAILURE if block else SftpStatus.EOF
        return self.answers.append(bytes([Type.STATUS]) + number + uint32(status))

    def receive(self):
        self.depths.append(len(self.answers))
        return Packet(self.answers.popleft())


def test_the_pipeline_stays_full_until_the_end():
    server = Server()
    assert b"".join(Requests(server).read_ahead(b"h", len(DATA))) == DATA
    assert set(server.depths[1:-MAX_REQUESTS_IN_FLIGHT]) == {MAX_REQUESTS_IN_FLIGHT}


@pytest.mark.parametrize("most", [SAFE_DATA_BYTES, 10_000])
def test_short_answers_and_an_early_end_leave_no_hole(most):
    server = Server(most)
    assert b"".join(Requests(server).read_ahead(b"h", 2 * len(DATA))) == DATA
    assert not server.answers


def test_no_answer_is_left_after_a_difference_or_a_refusal():
    server = Server(fails_at=3 * SAFE_DATA_BYTES)
    requests = Requests(server)
    with closing(requests.read_ahead(b"h", len(DATA))) as blocks:
        assert next(blocks) == DATA[:SAFE_DATA_BYTES]
    assert not server.answers
    with pytest.raises(Declined):
        list(requests.read_ahead(b"h", len(DATA)))
    assert not server.answers
