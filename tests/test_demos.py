"""The demos, at a small size where the full one is slow."""

import cavity_gkp


def test_cavity_gkp_reaches_the_papers_squeezing(tmp_path):
    decibels, state = cavity_gkp.main(figure=tmp_path / "gkp.png")
    assert decibels.round(1).tolist() == [11.2, 11.2]
    assert state.num_terms == 64
    assert (tmp_path / "gkp.png").stat().st_size > 0
