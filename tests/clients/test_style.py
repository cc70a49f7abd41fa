from matplotlib.image import imread

from blindbeam_client.style import figure


def test_a_title_wider_than_the_figure_is_not_cut_off(tmp_path):
    with figure(tmp_path / "plot.png", size_in=(2, 2)) as canvas:
        canvas.subplots().set_title("Beams of rsma:diagonal:printed:max_iterations=5 at 40 dB")
    pixels = imread(tmp_path / "plot.png")
    assert pixels.shape[1] > 1.5 * pixels.shape[0]
    assert (pixels[:, [0, -1]] == 1).all()
