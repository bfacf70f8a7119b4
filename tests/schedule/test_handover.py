import socket

from nn2.engine.schedule.local import LocalWorkers


def test_a_workers_socket_stays_open_until_the_nursery_has_it(monkeypatch):
    """macOS may drop one that is closed in transit."""
    made, make_pair = [], socket.socketpair

    def recorded_pair():
        made.append(make_pair())
        return made[-1]

    monkeypatch.setattr(socket, "socketpair", recorded_pair)
    workers = LocalWorkers(2, preload=())
    try:
        sent = [theirs for _, theirs in made[1:]]
        assert [end.fileno() >= 0 for end in sent] == [True, True]
        assert list(workers.run([])) == []
        assert [end.fileno() for end in sent] == [-1, -1]
    finally:
        workers.close()
