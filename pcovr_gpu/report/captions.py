"""What each kind of picture shows and how to read it, by the name of the plot that draws it."""

from pcovr_gpu.report.plots import TOP_EDGES

_EDGE_COLOURS = (
    f"At most the {TOP_EDGES} strongest edges are drawn. Their colour gives the value that the "
    "colour bar names: red is positive, blue is negative, and darker is stronger."
)

CAPTIONS = {
    "plot_predictions": (
        "Each dot is a subject whom the model had not seen. Perfect predictions would lie on the "
        "grey line."
    ),
    "plot_within": (
        "Each dot is the mean of one group, and its line is the trend among that group’s subjects. "
        "A flat line means that the model cannot tell those subjects apart."
    ),
    "plot_by_label": (
        "Each dot is one group, with its number of subjects in brackets. The orange line is the "
        "figure for everyone. If the axis shows an error, further left is better. If it shows an "
        "AUC, further right is better, and a grey line marks chance. Small groups vary widely."
    ),
    "plot_blocks": (
        "Blue shows how well a source predicts alone. Orange shows how much accuracy is lost when "
        "that source is left out, which can exceed the accuracy of all sources if the others "
        "predict worse than chance. The bars are confidence intervals, and the dashed line marks "
        "all sources together. For an AUC, 0.5 is subtracted, so that 0 is chance."
    ),
    "plot_null": (
        "The grey bars show the accuracy with shuffled outcomes, and the line marks the real one. "
        "The further the line lies to the right of the bars, the smaller is p."
    ),
    "plot_roc": (
        "The curve shows how many members of the class are found, against how many others are "
        "wrongly taken for members. The grey line is chance, and the top left corner is perfect."
    ),
    "plot_calibration": (
        "Each dot is a set of subjects who were given a similar probability. If the probabilities "
        "can be trusted, the dots lie near the grey line."
    ),
    "plot_intervals": (
        "Each dot is a predictor’s pattern, and its bar is the confidence interval. A bar that "
        "stays clear of 0 marks a pattern whose sign is stable."
    ),
    "plot_distances": (
        "Each dot is a subject. Those far to the right have extreme scores on the components, and "
        "those high up are poorly described by them. Check the data of those who are named."
    ),
    "plot_loadings": (
        "Each row is a predictor and each column a component. Red predictors rise with the "
        "component, and blue ones fall."
    ),
    "plot_edge_map": (
        "Each cell is the edge between the nodes of its row and its column. Red edges rise with "
        "the component, and blue ones fall."
    ),
    "plot_circle": f"Each dot is a node, and each line is an edge. {_EDGE_COLOURS}",
    "plot_glass_brain": f"The brain is seen from the side, the back and above. {_EDGE_COLOURS}",
    "plot_cv_curve": (
        "The curve shows the prediction error in the tuning folds at each setting, and lower is "
        "better. A vertical line marks a choice: “minimum” has the least error, and “1-SE” is the "
        "simplest model whose error is within one standard error of the least."
    ),
    "plot_spectrum": (
        "Each dot is the strength of one possible component. The blue ones were kept. If there is "
        "a dashed line, it marks the penalty, which removes the components below it."
    ),
    "plot_ridge_curve": (
        "The curve shows the prediction error (root mean square) at each strength of the ridge "
        "penalty, and lower is better. The dashed line marks the strength that was used."
    ),
    "plot_component_curve": (
        "Blue is the prediction error (root mean square), on the left axis. Black is the share of "
        "the predictors’ variance that the components explain, on the right axis. The dashed line "
        "marks how many were kept. The error can be higher than in the figure of the ridge "
        "penalty, because more subjects are held out at a time here. The black curve ignores the "
        "penalty’s shrinking of the components, so it differs from the shares in the table under "
        "“Components”."
    ),
}
