"""Fits a line through made-up sales, and plots both."""

import pandas as pd
from sklearn.linear_model import LinearRegression

days = pd.read_csv("sales.csv")
weather, sales = days[["degrees"]], days["ice_creams"]
model = LinearRegression().fit(weather, sales)
print(f"Each degree sells {model.coef_[0]:.1f} more; R² is {model.score(weather, sales):.2f}")

axes = days.plot.scatter("degrees", "ice_creams", title="Ice creams sold")
axes.plot(weather["degrees"], model.predict(weather))
axes.figure.savefig("sales.png")
