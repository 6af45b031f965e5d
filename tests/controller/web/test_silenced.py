from controller.history import silences


def test_a_silenced_incident_is_shown_as_such(site):
    silences.add(site.history.database, silences.Silence("b", "c", 0, 2e10))
    site.add({"west": "... dd."})
    marks = {each["id"]: each["silenced"] for each in site.get("/api/v1/incidents").json()}
    assert sorted(marks.values()) == [False, True]
    for number, silenced in marks.items():
        title = site.get(f"/incidents/{number}").text.partition("<h1")[2].partition("</h1>")[0]
        assert ("(silenced)" in title) == silenced
    assert site.get("/incidents").text.count("(silenced)") == 1
