"""Sources and outputs: the linear forms that users give, as vectors on the fine mesh."""
