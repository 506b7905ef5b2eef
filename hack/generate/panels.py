"""The few kinds of panel and variable that both dashboards are made of."""

from collections.abc import Iterable
from string import ascii_uppercase
from typing import Any, TypeVar

from grafana_foundation_sdk.builders import bargauge, common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.models import common as styles
from grafana_foundation_sdk.models import dashboard as models

Panel = TypeVar("Panel", stat.Panel, bargauge.Panel, timeseries.Panel)
Queries = dict[str, str]
"""PromQL by legend."""

SOURCE = models.DataSourceRef(type_val="prometheus", uid="${datasource}")


def _fill(panel: Panel, title: str, meaning: str, unit: str, queries: Queries, instant: bool) -> Panel:
    for letter, (legend, expression) in zip(ascii_uppercase, queries.items(), strict=False):
        query = prometheus.Dataquery().datasource(SOURCE).ref_id(letter).expr(expression).legend_format(legend)
        panel.with_target(query.instant() if instant else query.range())
    return panel.title(title).description(meaning).unit(unit).datasource(SOURCE)


def _last() -> common.ReduceDataOptions:
    return common.ReduceDataOptions().calcs(["lastNotNull"])


def _one_color() -> dashboard.FieldColor:
    return dashboard.FieldColor().mode(models.FieldColorModeId.FIXED).fixed_color("blue")


def figure(title: str, meaning: str, unit: str, expression: str) -> stat.Panel:
    """One number, as it is now."""
    panel = _fill(stat.Panel(), title, meaning, unit, {title: expression}, instant=True)
    panel.reduce_options(_last()).color_scheme(_one_color()).graph_mode(styles.BigValueGraphMode.NONE)
    return panel.span(3).height(4)


def words(title: str, meaning: str, legend: str, expression: str) -> stat.Panel:
    """The labels of a series, in place of its value."""
    panel = _fill(stat.Panel(), title, meaning, "none", {legend: expression}, instant=True)
    return panel.reduce_options(_last()).color_scheme(_one_color()).text_mode(styles.BigValueTextMode.NAME).height(4)


def shares(title: str, meaning: str, queries: Queries) -> bargauge.Panel:
    """A bar from 0 to 100% for each series, as it is now."""
    panel = _fill(bargauge.Panel(), title, meaning, "percentunit", queries, instant=True)
    panel.reduce_options(_last()).color_scheme(_one_color()).orientation(styles.VizOrientation.HORIZONTAL)
    [legend] = queries
    name = legend.replace("{{", "${__field.labels.").replace("}}", "}")  # without it, a lone bar goes unnamed
    return panel.display_name(name).min(0).max(1).span(12).height(8)


def lines(title: str, meaning: str, unit: str, queries: Queries) -> timeseries.Panel:
    panel = _fill(timeseries.Panel(), title, meaning, unit, queries, instant=False)
    legend = common.VizLegendOptions().show_legend(True).placement(styles.LegendPlacement.BOTTOM)
    return panel.legend(legend.display_mode(styles.LegendDisplayMode.LIST)).span(12).height(8)


def choice(name: str, label: str, series: str, many: bool) -> dashboard.QueryVariable:
    variable = dashboard.QueryVariable(name).label(name.title()).datasource(SOURCE)
    variable.query(f"label_values({series}, {label})").refresh(models.VariableRefresh.ON_TIME_RANGE_CHANGED)
    variable.sort(models.VariableSort.ALPHABETICAL_ASC).multi(many).include_all(many)
    return variable.all_value(".*").current(models.VariableOption(text="All", value="$__all")) if many else variable


def board(
    uid: str, title: str, variables: Iterable[dashboard.QueryVariable], panels: Iterable[Any]
) -> models.Dashboard:
    result = dashboard.Dashboard(title).uid(uid).tags(["hetpipe"]).refresh("30s").time("now-1h", "now")
    result.tooltip(models.DashboardCursorSync.CROSSHAIR)
    result.link(dashboard.DashboardLink("HetPipe").type(models.DashboardLinkType.DASHBOARDS).tags(["hetpipe"]))
    result.with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
    for variable in variables:
        result.with_variable(variable)
    for number, panel in enumerate(panels, start=1):
        result.with_panel(panel.id(number))
    return result.build()
